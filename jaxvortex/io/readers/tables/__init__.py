"""What all tables share: one tokeniser, and the finding of headers and rows."""
