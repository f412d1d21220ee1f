/* Counts what a process hands to MPI, through the profiling interface. Load it with LD_PRELOAD. */

#include <mpi.h>
#include <stdint.h>
#include <stdlib.h>

#define MOST_RANKS 1024
#define BUCKETS 4096

/* By destination in MPI_COMM_WORLD. */
int64_t bytes_to[MOST_RANKS], messages_to[MOST_RANKS];
/* The number of collective calls, their bytes, and the bytes of the largest. */
int64_t collectives[3];

static int64_t bytes(int64_t count, MPI_Datatype type) {
    int size = 0;
    if (count) PMPI_Type_size(type, &size);
    return count * size;
}

static int ranks(MPI_Comm comm) {
    int size;
    PMPI_Comm_size(comm, &size);
    return size;
}

static int own(MPI_Comm comm) {
    int rank;
    PMPI_Comm_rank(comm, &rank);
    return rank;
}

static int64_t sum(const int *counts, MPI_Comm comm) {
    int64_t total = 0;
    for (int i = ranks(comm); i--;) total += counts[i];
    return total;
}

/* The rank in MPI_COMM_WORLD, or -1 if the message stays in this process. */
static int in_world(int rank, MPI_Comm comm) {
    if (rank == MPI_PROC_NULL || rank == own(comm)) return -1;
    MPI_Group group, world;
    int found;
    PMPI_Comm_group(comm, &group);
    PMPI_Comm_group(MPI_COMM_WORLD, &world);
    PMPI_Group_translate_ranks(group, 1, &rank, world, &found);
    PMPI_Group_free(&group);
    PMPI_Group_free(&world);
    return found;
}

static void message(int to, int64_t size) {
    if (to >= 0 && to < MOST_RANKS) bytes_to[to] += size, messages_to[to]++;
}

static void collective(MPI_Comm comm, int64_t size) {
    if (ranks(comm) == 1) return;
    collectives[0]++, collectives[1] += size;
    if (size > collectives[2]) collectives[2] = size;
}

/* Each neighbour gets its entry of counts, or else count. */
static void to_neighbours(MPI_Comm comm, const int *counts, int count, MPI_Datatype type) {
    int in, out, weighted;
    PMPI_Dist_graph_neighbors_count(comm, &in, &out, &weighted);
    int sources[in + 1], targets[out + 1], weights[in + out + 1];
    PMPI_Dist_graph_neighbors(comm, in, sources, weights, out, targets, weights + in);
    for (int i = 0; i < out; i++) message(in_world(targets[i], comm), bytes(counts ? counts[i] : count, type));
}

static void to_all(MPI_Comm comm, const int *counts, MPI_Datatype type) {
    collective(comm, 0);
    for (int i = ranks(comm); i--;)
        if (counts[i]) message(in_world(i, comm), bytes(counts[i], type));
}

/* A persistent send counts each time that it is started. */
typedef struct Persistent {
    MPI_Request request;
    int to;
    int64_t size;
    struct Persistent *next;
} Persistent;

static Persistent **place_of(MPI_Request request) {
    static Persistent *table[BUCKETS];
    Persistent **place = &table[(uintptr_t)request % BUCKETS];
    while (*place && (*place)->request != request) place = &(*place)->next;
    return place;
}

static void start(int count, MPI_Request *requests) {
    for (int i = 0; i < count; i++) {
        Persistent *send = *place_of(requests[i]);
        if (send) message(send->to, send->size);
    }
}

static void forget(MPI_Request request) {
    Persistent **place = place_of(request), *send = *place;
    if (send) *place = send->next, free(send);
}

#define LIST(...) __VA_ARGS__
#define WRAP(name, parameters, arguments, count) \
    int MPI_##name(LIST parameters) { count; return PMPI_##name(LIST arguments); }
#define WRAP_BOTH(name, immediate, parameters, arguments, count) \
    WRAP(name, parameters, arguments, count) \
    WRAP(immediate, (LIST parameters, MPI_Request *request), (LIST arguments, request), count)

#define SEND(Count) const void *x, Count n, MPI_Datatype t, int to, int tag, MPI_Comm c
#define SENDS(name, immediate, Count) \
    WRAP_BOTH(name, immediate, (SEND(Count)), (x, n, t, to, tag, c), message(in_world(to, c), bytes(n, t)))
#define PERSISTENT(name, Count) \
    int MPI_##name(SEND(Count), MPI_Request *request) { \
        int error = PMPI_##name(x, n, t, to, tag, c, request); \
        Persistent *send = malloc(sizeof *send); \
        *send = (Persistent){*request, in_world(to, c), bytes(n, t), NULL}; \
        *place_of(*request) = send; \
        return error; \
    }
#define REDUCTIONS(name, immediate, Count) \
    WRAP_BOTH(name, immediate, (const void *x, void *y, Count n, MPI_Datatype t, MPI_Op op, MPI_Comm c), \
              (x, y, n, t, op, c), collective(c, bytes(n, t)))

/* A collective call counts with the longer of the rank's two buffers. */
#define EVEN_IN(Count) const void *x, Count n, MPI_Datatype t
#define EVEN_OUT(Count) void *y, Count m, MPI_Datatype u
#define RAGGED_IN const void *x, const int ns[], const int from[], MPI_Datatype t
#define RAGGED_OUT void *y, const int ms[], const int at[], MPI_Datatype u
#define SIZED(suffix, Count) \
    SENDS(Send##suffix, Isend##suffix, Count) \
    SENDS(Ssend##suffix, Issend##suffix, Count) \
    SENDS(Rsend##suffix, Irsend##suffix, Count) \
    SENDS(Bsend##suffix, Ibsend##suffix, Count) \
    PERSISTENT(Send_init##suffix, Count) \
    PERSISTENT(Ssend_init##suffix, Count) \
    WRAP(Sendrecv##suffix, \
         (EVEN_IN(Count), int to, int tag, EVEN_OUT(Count), int source, int other, MPI_Comm c, MPI_Status *s), \
         (x, n, t, to, tag, y, m, u, source, other, c, s), message(in_world(to, c), bytes(n, t))) \
    REDUCTIONS(Allreduce##suffix, Iallreduce##suffix, Count) \
    REDUCTIONS(Scan##suffix, Iscan##suffix, Count) \
    REDUCTIONS(Exscan##suffix, Iexscan##suffix, Count) \
    WRAP_BOTH(Reduce##suffix, Ireduce##suffix, \
              (const void *x, void *y, Count n, MPI_Datatype t, MPI_Op op, int root, MPI_Comm c), \
              (x, y, n, t, op, root, c), collective(c, bytes(n, t))) \
    WRAP_BOTH(Reduce_scatter_block##suffix, Ireduce_scatter_block##suffix, \
              (const void *x, void *y, Count n, MPI_Datatype t, MPI_Op op, MPI_Comm c), (x, y, n, t, op, c), \
              collective(c, ranks(c) * bytes(n, t))) \
    WRAP_BOTH(Bcast##suffix, Ibcast##suffix, (EVEN_OUT(Count), int root, MPI_Comm c), (y, m, u, root, c), \
              collective(c, bytes(m, u))) \
    WRAP_BOTH(Allgather##suffix, Iallgather##suffix, (EVEN_IN(Count), EVEN_OUT(Count), MPI_Comm c), \
              (x, n, t, y, m, u, c), collective(c, ranks(c) * bytes(m, u))) \
    WRAP_BOTH(Alltoall##suffix, Ialltoall##suffix, (EVEN_IN(Count), EVEN_OUT(Count), MPI_Comm c), \
              (x, n, t, y, m, u, c), collective(c, ranks(c) * bytes(m, u))) \
    WRAP_BOTH(Gather##suffix, Igather##suffix, (EVEN_IN(Count), EVEN_OUT(Count), int root, MPI_Comm c), \
              (x, n, t, y, m, u, root, c), collective(c, own(c) == root ? ranks(c) * bytes(m, u) : bytes(n, t))) \
    WRAP_BOTH(Scatter##suffix, Iscatter##suffix, (EVEN_IN(Count), EVEN_OUT(Count), int root, MPI_Comm c), \
              (x, n, t, y, m, u, root, c), collective(c, own(c) == root ? ranks(c) * bytes(n, t) : bytes(m, u))) \
    WRAP_BOTH(Neighbor_alltoall##suffix, Ineighbor_alltoall##suffix, (EVEN_IN(Count), EVEN_OUT(Count), MPI_Comm c), \
              (x, n, t, y, m, u, c), to_neighbours(c, NULL, n, t)) \
    WRAP_BOTH(Neighbor_allgather##suffix, Ineighbor_allgather##suffix, \
              (EVEN_IN(Count), EVEN_OUT(Count), MPI_Comm c), (x, n, t, y, m, u, c), to_neighbours(c, NULL, n, t))

SIZED(, int)
#if MPI_VERSION >= 4
SIZED(_c, MPI_Count)

/* mpi4py gathers objects with these. */
static int64_t large_sum(const MPI_Count *counts, MPI_Comm comm) {
    int64_t total = 0;
    for (int i = ranks(comm); i--;) total += counts[i];
    return total;
}

#define LARGE_OUT void *y, const MPI_Count ms[], const MPI_Aint at[], MPI_Datatype u
WRAP(Allgatherv_c, (EVEN_IN(MPI_Count), LARGE_OUT, MPI_Comm c), (x, n, t, y, ms, at, u, c),
     collective(c, bytes(large_sum(ms, c), u)))
WRAP(Gatherv_c, (EVEN_IN(MPI_Count), LARGE_OUT, int root, MPI_Comm c), (x, n, t, y, ms, at, u, root, c),
     collective(c, own(c) == root ? bytes(large_sum(ms, c), u) : bytes(n, t)))
#endif

WRAP_BOTH(Barrier, Ibarrier, (MPI_Comm c), (c), collective(c, 0))
WRAP_BOTH(Allgatherv, Iallgatherv, (EVEN_IN(int), RAGGED_OUT, MPI_Comm c), (x, n, t, y, ms, at, u, c),
          collective(c, bytes(sum(ms, c), u)))
WRAP_BOTH(Gatherv, Igatherv, (EVEN_IN(int), RAGGED_OUT, int root, MPI_Comm c), (x, n, t, y, ms, at, u, root, c),
          collective(c, own(c) == root ? bytes(sum(ms, c), u) : bytes(n, t)))
WRAP_BOTH(Scatterv, Iscatterv, (RAGGED_IN, EVEN_OUT(int), int root, MPI_Comm c), (x, ns, from, t, y, m, u, root, c),
          collective(c, own(c) == root ? bytes(sum(ns, c), t) : bytes(m, u)))
WRAP_BOTH(Reduce_scatter, Ireduce_scatter,
          (const void *x, void *y, const int ms[], MPI_Datatype t, MPI_Op op, MPI_Comm c), (x, y, ms, t, op, c),
          collective(c, bytes(sum(ms, c), t)))
WRAP_BOTH(Alltoallv, Ialltoallv, (RAGGED_IN, RAGGED_OUT, MPI_Comm c), (x, ns, from, t, y, ms, at, u, c),
          x == MPI_IN_PLACE ? to_all(c, ms, u) : to_all(c, ns, t))
WRAP_BOTH(Neighbor_alltoallv, Ineighbor_alltoallv, (RAGGED_IN, RAGGED_OUT, MPI_Comm c),
          (x, ns, from, t, y, ms, at, u, c), to_neighbours(c, ns, 0, t))
WRAP_BOTH(Neighbor_allgatherv, Ineighbor_allgatherv, (EVEN_IN(int), RAGGED_OUT, MPI_Comm c),
          (x, n, t, y, ms, at, u, c), to_neighbours(c, NULL, n, t))
WRAP(Start, (MPI_Request *request), (request), start(1, request))
WRAP(Startall, (int count, MPI_Request requests[]), (count, requests), start(count, requests))
WRAP(Request_free, (MPI_Request *request), (request), forget(*request))
