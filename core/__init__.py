"""The science of FW Species, in metres and nanoseconds. Nothing here imports QGIS."""
