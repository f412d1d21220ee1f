/* The loops behind sparse_factors.py: supernodal, left-looking L D L^T (Ng and Peyton 1993).
 *
 * The matrix is symmetric and whole, in CSR form. Its row order[i] is eliminated i-th, and place[] is the
 * inverse of order[]. Supernode s has the columns firsts[s] to firsts[s + 1], and the rows listed from
 * rows[heads[s]] on, which begin with those columns. Its entries are a dense panel at entries[offsets[s]],
 * column by column, with D on the diagonal. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { WIDEST = 48, TILE = 8 };
typedef double Lanes __attribute__((vector_size(32), aligned(8), may_alias));

/* The elimination tree, and the entries in each column of L with its diagonal. `marks` is work space. */
void analyse(int size, const int32_t *pointers, const int32_t *columns, const int32_t *order,
             const int32_t *place, int32_t *marks, int32_t *parents, int32_t *counts)
{
  for (int32_t i = 0; i < size; i++) {
    parents[i] = -1, marks[i] = i, counts[i] = 1;
    for (int32_t k = pointers[order[i]]; k < pointers[order[i] + 1]; k++)
      for (int32_t j = place[columns[k]]; j < i && marks[j] != i; j = parents[j]) {
        if (parents[j] < 0)
          parents[j] = i;
        marks[j] = i, counts[j]++;
      }
  }
}

/* New numbers under which each subtree is consecutive, which changes no fill. `sizes` is work space. */
void postorder(int size, const int32_t *parents, int32_t *sizes, int32_t *numbers)
{
  for (int32_t i = 0; i < size; i++)
    sizes[i] = 1;
  for (int32_t i = 0; i < size; i++)
    if (parents[i] >= 0)
      sizes[parents[i]] += sizes[i];
  /* Once a node has its number, its entry of `sizes` is the number below which its next child goes. */
  int32_t top = size;
  for (int32_t i = size - 1; i >= 0; i--) {
    int32_t *end = parents[i] < 0 ? &top : sizes + parents[i];
    numbers[i] = *end - 1;
    *end -= sizes[i];
    sizes[i] = numbers[i];
  }
}

/* Join chains of columns while at most an eighth of a panel is zeros. Returns the number of supernodes. */
int find_supernodes(int size, const int32_t *parents, const int32_t *counts, int32_t *firsts)
{
  int count = 0;
  for (int32_t j = 0, filled = 0; j < size; j++) {
    const int32_t width = j ? j + 1 - firsts[count - 1] : 0;
    const int64_t stored = (int64_t)width * (counts[j] - 1) + width * (width + 1) / 2;
    filled += counts[j];
    if (!j || parents[j - 1] != j || width > WIDEST || 7 * stored > 8 * (int64_t)filled)
      firsts[count++] = j, filled = counts[j];
  }
  firsts[count] = size;
  return count;
}

/* Fill in `rows`. `owners` has each column's supernode, and `ends` is a copy of `heads`. */
void list_rows(int size, const int32_t *pointers, const int32_t *columns, const int32_t *order,
               const int32_t *place, const int32_t *parents, const int32_t *firsts, const int32_t *owners,
               int64_t *ends, int32_t *rows)
{
  for (int32_t i = 0; i < size; i++) {
    rows[ends[owners[i]]++] = i;
    for (int32_t k = pointers[order[i]]; k < pointers[order[i] + 1]; k++)
      if (place[columns[k]] < i)
        for (int32_t s = owners[place[columns[k]]]; rows[ends[s] - 1] != i;) {
          rows[ends[s]++] = i;
          s = owners[parents[firsts[s + 1] - 1]];
        }
  }
}

/* Subtract from the `target` panel what the rows `from` to `to` of a finished panel contribute to it.
 * Tiles may read a little past the panel. */
static void update(const double *panel, int width, int height, const int32_t *rows, int from, int to,
                   const int32_t *positions, double *target, int target_height)
{
  for (int j = from; j < to; j += 4) {
    double scaled[WIDEST][4];
    for (int k = 0; k < width; k++)
      for (int c = 0; c < 4; c++)
        scaled[k][c] = panel[k * height + k] * panel[k * height + j + c];
    for (int i = j; i < height; i += TILE) {
      Lanes sums[4][2] = {0};
      for (int k = 0; k < width; k++) {
        const Lanes *column = (const Lanes *)(panel + k * height + i);
        for (int c = 0; c < 4; c++) {
          sums[c][0] += column[0] * scaled[k][c];
          sums[c][1] += column[1] * scaled[k][c];
        }
      }
      double tile[4][TILE];
      memcpy(tile, sums, sizeof tile);
      const int length = height - i < TILE ? height - i : TILE;
      for (int c = 0; c < 4 && j + c < to; c++) {
        double *column = target + (int64_t)positions[rows[j + c]] * target_height;
        for (int r = 0; r < length; r++)
          column[positions[rows[i + r]]] -= tile[c][r];
      }
    }
  }
}

/* Factorise a panel that has all its updates. `diagonal` holds the matrix's own entries. */
static void finish(double *panel, int width, int height, const double *diagonal, double noise)
{
  for (int j = 0; j < width; j++) {
    double *restrict column = panel + j * height;
    for (int k = 0; k < j; k++) {
      const double *restrict earlier = panel + k * height, factor = earlier[k] * earlier[j];
      for (int i = j; i < height; i++)
        column[i] -= factor * earlier[i];
    }
    if (diagonal[j] == 0 || !(column[j] / diagonal[j] > noise))
      column[j] = diagonal[j] == 0 ? 1 : diagonal[j];
    const double inverse = 1 / column[j];
    for (int i = j + 1; i < height; i++)
      column[i] *= inverse;
  }
}

/* `entries` is zero, and has TILE to spare. `work` has room for one index a row, and three a supernode. */
void factorise(int count, const int32_t *pointers, const int32_t *columns, const double *values,
               const int32_t *order, const int32_t *place, const int32_t *firsts, const int32_t *owners,
               const int64_t *heads, const int32_t *rows, const int64_t *offsets, double noise, int32_t *work,
               double *entries)
{
  /* A finished supernode waits in the list of the next one that it updates, from its row `reached` on. */
  int32_t *waiting = work, *next = work + count, *reached = next + count, *positions = reached + count;
  memset(waiting, -1, count * sizeof(int32_t));
  for (int s = 0; s < count; s++) {
    const int32_t first = firsts[s], width = firsts[s + 1] - first, height = heads[s + 1] - heads[s];
    double *panel = entries + offsets[s], diagonal[WIDEST];
    for (int i = 0; i < height; i++)
      positions[rows[heads[s] + i]] = i;
    for (int j = 0; j < width; j++) {
      for (int32_t k = pointers[order[first + j]]; k < pointers[order[first + j] + 1]; k++)
        if (place[columns[k]] >= first + j)
          panel[j * height + positions[place[columns[k]]]] = values[k];
      diagonal[j] = panel[j * height + j];
    }
    for (int32_t d = waiting[s], following;; d = following) {
      const int32_t done = d < 0 ? s : d, *own = rows + heads[done], length = heads[done + 1] - heads[done];
      int32_t to = d < 0 ? width : reached[d];
      if (d < 0)
        finish(panel, width, height, diagonal, noise);
      else {
        while (to < length && own[to] < first + width)
          to++;
        update(entries + offsets[d], firsts[d + 1] - firsts[d], length, own, reached[d], to, positions, panel,
               height);
        following = next[d];
      }
      if ((reached[done] = to) < length)
        next[done] = waiting[owners[own[to]]], waiting[owners[own[to]]] = done;
      if (d < 0)
        break;
    }
  }
}

static void forwards(const double *panel, int width, int height, const int32_t *rows, double *restrict work,
                     double *x)
{
  memcpy(work, x + rows[0], width * sizeof(double));
  memset(work + width, 0, (height - width) * sizeof(double));
  for (int j = 0; j < width; j++) {
    const double *column = panel + j * height, value = work[j];
    for (int i = j + 1; i < height; i++)
      work[i] -= value * column[i];
    x[rows[j]] = value / column[j];
  }
  for (int i = width; i < height; i++)
    x[rows[i]] += work[i];
}

static void backwards(const double *panel, int width, int height, const int32_t *rows, double *restrict work,
                      double *x)
{
  for (int i = 0; i < height; i++)
    work[i] = x[rows[i]];
  for (int j = width - 1; j >= 0; j--) {
    const double *column = panel + j * height;
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int i = j + 1; i < height; i++)
      sum += column[i] * work[i];
    x[rows[j]] = work[j] -= sum;
  }
}

/* Solve in place, in the order of elimination. Each tree is finished while it is in the cache. */
void solve(int count, const int32_t *firsts, const int64_t *heads, const int32_t *rows, const int64_t *offsets,
           const double *entries, double *work, double *x)
{
  for (int s = 0, begun = 0; s < count; s++) {
    const int width = firsts[s + 1] - firsts[s], height = heads[s + 1] - heads[s];
    forwards(entries + offsets[s], width, height, rows + heads[s], work, x);
    if (height > width)
      continue;
    for (int t = s; t >= begun; t--)
      backwards(entries + offsets[t], firsts[t + 1] - firsts[t], heads[t + 1] - heads[t], rows + heads[t], work, x);
    begun = s + 1;
  }
}
