core_sources += files(
  'fields.c', 'json.c', 'output.c', 'prometheus.c', 'resident.c', 'snapshot.c', 'stats.c',
  'survey.c', 'table.c',
  'dwarf.c', 'frame.c', 'index.c', 'poisson.c', 'profile.c', 'rules.c', 'samples.c',
  'unwind.c',
  'destination.c', 'file.c', 'report.c',
)
