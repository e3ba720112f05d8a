reclaim_tests = executable('reclaim-tests', 'reclaim.cpp',
  dependencies: [layers_dep, urcu_memb_dep],
  override_options: ['optimization=0'],
)
test('reclaim', reclaim_tests, suite: ['reclaim', 'once', 'native'], timeout: 300)
