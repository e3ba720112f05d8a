# A user's project. The test gives it a subprojects/slabmt.wrap.
project('consumer', 'c', 'cpp', default_options: ['buildtype=debug', 'cpp_std=c++17'])

executable('prefixed', 'prefixed.c', dependencies: dependency('slabmt'))
executable('replaced', 'replaced.c', dependencies: dependency('slabmt-malloc'))
executable('unaware', 'unaware.c', dependencies: dependency('slabmt-malloc'))
executable('containers', 'containers.cpp', dependencies: dependency('slabmt-malloc'))
