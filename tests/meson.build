subdir('support')

foreach folder : [
  'os', 'page', 'slab', 'magazine', 'heap', 'cxx', 'observe', 'process', 'reclaim', 'debug',
  'model', 'tool', 'programs', 'consumers', 'abi',
]
  subdir(folder)
endforeach
