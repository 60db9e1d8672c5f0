"""From recordings of an amp or a pedal to a model that the runtime plays."""
