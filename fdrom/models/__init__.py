"""The full, Galerkin and hyperreduced models, behind the protocol in `fdrom.optimize.protocol`."""
