/* The loop behind local_matrix.py. The matrix is in CSR form, over all local unknowns. */

#include "integral.h"

/* Add an integral to the rows that the matrix has. `used` flags, for each local facet, the functions that an
 * integral over it takes in; it is null if that is all of them. `places` is scratch space, as long as a row. */
void add(const Integral *form, const int32_t *used, const int32_t *pointers, const int32_t *restrict columns,
         double *restrict values, int32_t *restrict places)
{
  struct Entity entity = new_entity(form);
  const int functions = form->functions;
  int32_t taken[entity.n];
  for (int64_t e = 0; e < form->count; e++) {
    tabulate(form, e, &entity);
    int count = 0;
    for (int side = 0; side < form->sides; side++)
      for (int k = 0; k < functions; k++)
        if (!used || used[form->entities[3 * (e * form->sides + side) + 1] * functions + k])
          taken[count++] = side * functions + k;

    for (int a = 0; a < count; a++) {
      const int32_t first = pointers[entity.dof[taken[a]]], end = pointers[entity.dof[taken[a]] + 1];
      if (first == end)
        continue;
      for (int32_t k = first; k < end; k++)
        places[columns[k]] = k;
      choose_row(form->dim, &entity, taken[a]);
      for (int b = 0; b < count; b++)
        values[places[entity.dof[taken[b]]]] += entry(form->dim, &entity, taken[b]);
    }
  }
  free_entity(&entity);
}
