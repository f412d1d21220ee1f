/* The loops behind aggregation.py. They take a rank's rows in CSR form, whose own columns begin at `first`. */

#include <math.h>
#include <stdint.h>

enum { FREE = -2, LEFT_OUT = -1 };

/* The largest modulus in row i, beside the diagonal. */
static inline double largest(int32_t i, int first, const int32_t *pointers, const int32_t *columns,
                             const double *values)
{
  double result = 0;
  for (int32_t k = pointers[i]; k < pointers[i + 1]; k++)
    if (columns[k] - first != i && fabs(values[k]) > result)
      result = fabs(values[k]);
  return result;
}

/* Group the rows along entries above `threshold` times their row's largest, and return the number of groups.
 * `labels` gets each row's group, or LEFT_OUT if the row is as good as diagonal. `joined` is work space. */
int aggregate(int size, int first, const int32_t *pointers, const int32_t *columns, const double *values,
              double threshold, int32_t *labels, int32_t *joined)
{
  int32_t count = 0;
  for (int32_t i = 0; i < size; i++) {
    double balance = 0;
    for (int32_t k = pointers[i]; k < pointers[i + 1]; k++)
      balance += columns[k] - first == i ? -1e-3 * values[k] : fabs(values[k]);
    labels[i] = balance > 0 ? FREE : LEFT_OUT;
  }

  /* A row whose strong neighbours are all free starts an aggregate with them. */
  for (int32_t i = 0; i < size; i++) {
    if (labels[i] != FREE)
      continue;
    const double least = threshold * largest(i, first, pointers, columns, values);
    int taken = 0;
    for (int32_t k = pointers[i]; k < pointers[i + 1] && !taken; k++) {
      const int32_t j = columns[k] - first;
      taken = j >= 0 && j < size && fabs(values[k]) > least && labels[j] >= 0;
    }
    if (taken)
      continue;
    for (int32_t k = pointers[i]; k < pointers[i + 1]; k++) {
      const int32_t j = columns[k] - first;
      if (j >= 0 && j < size && fabs(values[k]) > least && labels[j] == FREE)
        labels[j] = count;
    }
    labels[i] = count++;
  }

  /* Every other row has a neighbour in one of those, and joins the strongest. */
  for (int32_t i = 0; i < size; i++) {
    joined[i] = labels[i];
    double strongest = 0;
    for (int32_t k = pointers[i]; labels[i] == FREE && k < pointers[i + 1]; k++) {
      const int32_t j = columns[k] - first;
      if (j >= 0 && j < size && labels[j] >= 0 && fabs(values[k]) > strongest)
        strongest = fabs(values[k]), joined[i] = labels[j];
    }
  }
  for (int32_t i = 0; i < size; i++)
    labels[i] = joined[i];
  return count;
}

/* The aggregates' indicator functions after a step of Jacobi, in CSR form with unsorted rows.
 *
 * Entries below `threshold` times their row's largest move to the diagonal, which keeps the result sparse.
 * The step divides by the sum of a row's moduli, which bounds the spectrum by 1 without an estimate of it.
 * `labels` are global, and `away` has those of the entries on other ranks, in the order of the entries. */
void smooth(int size, int first, const int32_t *pointers, const int32_t *columns, const double *values,
            double threshold, double damping, const int32_t *labels, const int32_t *away,
            int32_t *out_pointers, int32_t *out_columns, double *out_values)
{
  int32_t end = out_pointers[0] = 0;
  for (int32_t i = 0; i < size; i++) {
    const double least = threshold * largest(i, first, pointers, columns, values);
    const int32_t begin = end;
    double diagonal = 0, sum = 0;
    if (labels[i] >= 0)
      out_columns[end] = labels[i], out_values[end++] = 0;
    for (int32_t k = pointers[i]; k < pointers[i + 1]; k++) {
      const int32_t j = columns[k] - first, label = j >= 0 && j < size ? labels[j] : *away++;
      if (j == i || fabs(values[k]) <= least) {
        diagonal += values[k];
        continue;
      }
      sum += fabs(values[k]);
      if (label < 0 || labels[i] < 0)
        continue;
      int32_t place = begin;
      while (place < end && out_columns[place] != label)
        place++;
      if (place == end)
        out_columns[end] = label, out_values[end++] = 0;
      out_values[place] += values[k];
    }
    if (labels[i] >= 0) {
      out_values[begin] += diagonal;
      for (int32_t place = begin; place < end; place++)
        out_values[place] *= -damping / (sum + fabs(diagonal));
      out_values[begin] += 1;
    }
    out_pointers[i + 1] = end;
  }
}
