"""The Processing algorithms: parameters, help, and QGIS objects to arrays and back."""
