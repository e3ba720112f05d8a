layer_sources += files('slab.cpp')
