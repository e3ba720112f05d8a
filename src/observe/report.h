/* What the settings ask for: stats_file and profile_file, at exit and at an interval, and
 * stats_at_exit. This is also where the observer is put together. */
#pragma once

/* Puts the observer in place. */
void smt_report_attach(void);
/* That, and acts on the settings. */
void smt_report_start(void);
void smt_report_at_exit(void);
