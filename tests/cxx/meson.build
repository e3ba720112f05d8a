test('C++ classes',
  executable('cxx-tests', 'classes.cpp',
    dependencies: [catch2_dep, slabmt_dep],
    override_options: ['optimization=0'],
  ),
  suite: 'cxx',
)

if not sanitized
  test('binding with malloc replaced',
    executable('binding-tests', 'binding.cpp',
      dependencies: [catch2_dep, slabmt_malloc_dep],
      override_options: ['optimization=0'],
    ),
    suite: 'cxx',
  )
endif
