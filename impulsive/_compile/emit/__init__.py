"""A program becomes LLVM's text."""
