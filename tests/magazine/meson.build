layer_tests = executable('layer-tests', layer_sources, 'magazine.cpp',
  dependencies: layers_dep,
  override_options: ['optimization=0'],
)

# These run on simulated CPUs (tests/os/machine.hpp).
foreach layer : ['os', 'page', 'slab', 'magazine']
  test('layers: ' + layer, layer_tests,
    args: '[@0@]'.format(layer), suite: ['layers', 'once'], timeout: 300)
endforeach
test('layers: thread magazines', layer_tests,
  args: '[thread]', suite: ['layers', 'once', 'native'], timeout: 300)
foreach page_size : ['4096', '16384', '65536']
  test('layers: purging, with pages of ' + page_size, layer_tests,
    args: '[resident]', env: {'TEST_PAGE_SIZE': page_size},
    suite: ['layers', 'once', 'native'], timeout: 300)
endforeach

test('layers: magazines on the real CPUs', layer_tests,
  args: '[real]', env: {'TEST_REAL_CPUS': '1'}, suite: 'layers', timeout: 300)
