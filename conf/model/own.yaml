# Set model.name=my_module:MyModel, and add its options as +model.key=value.
# An ArrayModel is named in the same way, as my_module:model.
name: ???
