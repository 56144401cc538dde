name: qmle
