name: mess
