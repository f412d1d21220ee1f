/* Pairwise aggregation on a weighted graph in compressed rows. */

#include <stdint.h>
#include <stdlib.h>

/* Merge each group of nodes with the free group that it is most strongly tied to, unless that tie is under
 * `weak` times its strongest. `group` numbers the groups from 0 and is overwritten; nodes with -1 stay out.
 * Columns outside [first, first + nodes) belong to other ranks. Returns the new number of groups, or -1 if
 * memory runs out. */
int32_t pair_up(int32_t nodes, int32_t first, const int32_t *starts, const int32_t *columns,
                const double *weights, double weak, int32_t groups, int32_t *group)
{
  int32_t *next = malloc(sizeof(int32_t) * ((size_t)nodes + 3 * (size_t)groups + 1));
  double *tie = calloc((size_t)groups + 1, sizeof(double));
  if (!next || !tie) {
    free(next);
    free(tie);
    return -1;
  }
  int32_t *head = next + nodes, *merged = head + groups, *seen = merged + groups, count = 0;
  for (int32_t g = 0; g < groups; g++)
    head[g] = merged[g] = -1;
  for (int32_t i = 0; i < nodes; i++)
    if (group[i] >= 0) {
      next[i] = head[group[i]];
      head[group[i]] = i;
    }

  for (int32_t g = 0; g < groups; g++) {
    if (merged[g] >= 0)
      continue;
    int32_t neighbours = 0, best = -1, strongest = -1;
    for (int32_t i = head[g]; i >= 0; i = next[i])
      for (int32_t k = starts[i]; k < starts[i + 1]; k++) {
        int32_t j = columns[k] - first;
        if (j < 0 || j >= nodes || group[j] < 0 || group[j] == g || !(weights[k] > 0))
          continue;
        if (tie[group[j]] == 0)
          seen[neighbours++] = group[j];
        tie[group[j]] += weights[k];
      }
    /* Near ties go to the first candidate, which keeps the groups regular on a uniform grid. */
    for (int32_t k = 0; k < neighbours; k++) {
      int32_t h = seen[k];
      if (strongest < 0 || tie[h] > tie[strongest])
        strongest = h;
      if (merged[h] < 0 && (best < 0 || tie[h] > 1.1 * tie[best]))
        best = h;
    }
    if (best >= 0 && tie[best] >= weak * tie[strongest])
      merged[best] = count;
    merged[g] = count++;
    for (int32_t k = 0; k < neighbours; k++)
      tie[seen[k]] = 0;
  }

  for (int32_t i = 0; i < nodes; i++)
    if (group[i] >= 0)
      group[i] = merged[group[i]];
  free(next);
  free(tie);
  return count;
}
