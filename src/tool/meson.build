# The way from the installed command to the installed libraries. It is relative where it can be,
# so that an installation still works after it is moved.
library_path = get_option('prefix') / get_option('libdir')
if not fs.is_absolute(get_option('bindir'))
  library_path = ''
  foreach _ : get_option('bindir').split('/')
    library_path = library_path / '..'
  endforeach
  library_path = library_path / get_option('libdir')
endif

slabmt_tool = executable('slabmt',
  'environment.c', 'fail.c', 'library.c', 'main.c', 'program.c',
  c_args: [
    '-D_GNU_SOURCE',
    '-DVERSION="@0@"'.format(meson.project_version()),
    '-DSOVERSION="@0@"'.format(meson.project_version().split('.')[0]),
    '-DLIBRARY_PATH="@0@"'.format(library_path),
  ],
  include_directories: include_directories('../../include'),
  dependencies: dependency('dl'),
  install: true,
)
