"""The methods of ``model.fit``. `table` lists them."""
