name: car
