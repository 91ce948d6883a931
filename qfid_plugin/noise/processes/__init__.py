"""The noise processes that users build."""
