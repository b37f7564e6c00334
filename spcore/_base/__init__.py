"""Labels, tables and checks, on which the weights and the models both stand."""
