name: persistence
