/* The speed workloads. Each does a fixed and seeded amount of work, which its threads divide among
 * them, and prints a checksum. The driver times the whole process. */
#pragma once

void one_size(unsigned threads);
void random_small(unsigned threads);
void random_100m(unsigned threads);
void mixed_sizes(unsigned threads);
void medium_sizes(unsigned threads);
void large_sizes(unsigned threads);
void realloc_growth(unsigned threads);
void calloc_sizes(unsigned threads);

void trees(unsigned threads);

void server(unsigned threads);
void producer_consumer(unsigned threads);
void short_threads(unsigned threads);
void false_sharing(unsigned threads);
