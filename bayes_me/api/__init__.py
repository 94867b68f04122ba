"""The classes that users build. Each only states a specification."""
