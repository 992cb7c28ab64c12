"""How is one step made? The equations in each gauge, and the schemes that integrate them."""
