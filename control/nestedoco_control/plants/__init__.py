"""What a controller can be run against: simulators, functions, machines and Gymnasium environments."""
