/* The loops behind grouping.py. */

#include <stdint.h>

static int32_t root(int32_t *parents, int32_t i)
{
  while (parents[i] != i)
    i = parents[i] = parents[parents[i]];
  return i;
}

/* Join the two ends of each link in turn, unless their groups together would outweigh `limit`.
 * `sizes` is overwritten. `roots` gets one member of each item's group. */
void join(int items, int64_t links, const int32_t *first, const int32_t *second, int64_t *sizes,
          int64_t limit, int32_t *roots)
{
  for (int32_t i = 0; i < items; i++)
    roots[i] = i;
  for (int64_t k = 0; k < links; k++) {
    const int32_t a = root(roots, first[k]), b = root(roots, second[k]);
    if (a != b && sizes[a] + sizes[b] <= limit)
      roots[b] = a, sizes[a] += sizes[b];
  }
  for (int32_t i = 0; i < items; i++)
    roots[i] = root(roots, i);
}

/* Give each row of a symmetric pattern the first colour that no earlier neighbour has.
 * `taken` is work space, filled with -1. */
void colour(int size, const int32_t *pointers, const int32_t *columns, int32_t *taken, int32_t *colours)
{
  for (int32_t i = 0; i < size; i++) {
    for (int32_t k = pointers[i]; k < pointers[i + 1]; k++)
      if (columns[k] < i)
        taken[colours[columns[k]]] = i;
    for (colours[i] = 0; taken[colours[i]] == i;)
      colours[i]++;
  }
}

/* The block diagonal matrix whose block b is the principal submatrix on rows[starts[b]:starts[b + 1]].
 * `places` is work space, filled with -1. */
void principal(int count, const int32_t *starts, const int32_t *rows, const int32_t *pointers,
               const int32_t *columns, const double *values, int32_t *places, int32_t *out_pointers,
               int32_t *out_columns, double *out_values)
{
  int32_t end = out_pointers[0] = 0;
  for (int b = 0; b < count; b++) {
    for (int32_t i = starts[b]; i < starts[b + 1]; i++)
      places[rows[i]] = i;
    for (int32_t i = starts[b]; i < starts[b + 1]; i++) {
      for (int32_t k = pointers[rows[i]]; k < pointers[rows[i] + 1]; k++)
        if (places[columns[k]] >= starts[b])
          out_columns[end] = places[columns[k]], out_values[end++] = values[k];
      out_pointers[i + 1] = end;
    }
  }
}
