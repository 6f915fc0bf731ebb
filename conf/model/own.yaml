# Set model.name=my_module:MyModel, and add its options as +model.key=value.
name: ???
