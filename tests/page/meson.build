layer_sources += files('page.cpp')
