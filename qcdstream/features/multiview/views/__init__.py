"""One module for each family of views. Every subclass of `Part` here is found by `view.all_parts`."""
