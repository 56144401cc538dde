"""The keyword options of `fit`, sorted and checked."""
