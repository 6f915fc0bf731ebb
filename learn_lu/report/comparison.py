def compare(folder):
    raise NotImplementedError
