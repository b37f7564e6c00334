"""Approximate minimum mean fill ordering (Rothberg and Eisenstat 1998).

Elimination runs on a quotient graph with the degree bounds of Amestoy, Davis and Duff (1996). An
eliminated vertex becomes a clique, which lists its members; a live vertex lists its cliques and
then the neighbours it shares no clique with. Vertices with equal lists merge and carry a weight.
"""

import numpy as np

from libc.math cimport frexp
from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.stdlib cimport free, realloc

from spcore._kernels.interrupts cimport (
    Watch, interrupted, new_watch, raise_if_interrupted, raise_if_interrupted_at,
)

cdef enum:
    EXACT = 1024  # scores below this have a bucket each
    PER_OCTAVE = 256  # and larger ones share them
    BUCKETS = EXACT + 64 * PER_OCTAVE
    NONE = -1


cdef struct Vertex:
    int64_t start  # of the list: in `links` for a vertex, in `members` for a clique
    int64_t mark  # for a clique: stamp + its weight outside the newest clique, or 0 once absorbed
    double known  # twice the links among a vertex's neighbours that are known to exist
    int32_t length, cliques
    int32_t weight  # 0 once eliminated or merged; negated while in the newest clique
    int32_t degree  # for a clique, its weight
    int32_t bucket, before, after
    int32_t follower, last  # the chain of vertices merged into this one
    uint32_t digest


cdef struct Graph:
    Vertex* v
    int32_t* links
    int32_t* members
    int32_t* twins  # a hash table of the newest clique's vertices
    int32_t* heads
    int64_t used, room, stamp, n, done
    int32_t lowest
    int64_t* order


cdef inline void enqueue(Graph* g, int32_t i, double score) noexcept nogil:
    cdef int exponent
    cdef int32_t bucket
    if score < EXACT:
        bucket = <int32_t>max(score, 0)
    else:
        score = frexp(score / EXACT, &exponent)
        bucket = EXACT + <int32_t>(PER_OCTAVE * (exponent + 2 * score - 2))
    g.v[i].bucket, g.v[i].before, g.v[i].after = bucket, NONE, g.heads[bucket]
    if g.heads[bucket] != NONE:
        g.v[g.heads[bucket]].before = i
    g.heads[bucket] = i
    g.lowest = min(g.lowest, bucket)


cdef inline void dequeue(Graph* g, int32_t i) noexcept nogil:
    cdef Vertex* vertex = &g.v[i]
    if vertex.after != NONE:
        g.v[vertex.after].before = vertex.before
    if vertex.before != NONE:
        g.v[vertex.before].after = vertex.after
    else:
        g.heads[vertex.bucket] = vertex.after


cdef inline void emit(Graph* g, int32_t i) noexcept nogil:
    g.v[i].weight = 0
    while i != NONE:
        g.order[g.done] = i
        g.done += 1
        i = g.v[i].follower


cdef inline int32_t enlist(Graph* g, const int32_t* listed, int64_t count) noexcept nogil:
    """Add the live vertices of a list to the newest clique, and return their weight."""
    cdef int64_t e
    cdef int32_t i, total = 0
    for e in range(count):
        i = listed[e]
        if g.v[i].weight > 0:
            total += g.v[i].weight
            g.v[i].weight = -g.v[i].weight
            g.members[g.used] = i
            g.used += 1
            dequeue(g, i)
    return total


cdef void form_clique(Graph* g, int32_t p) noexcept nogil:
    """Eliminate p: its neighbours become one clique, which absorbs those that held p."""
    cdef Vertex* pivot = &g.v[p]
    cdef Vertex* clique
    cdef const int32_t* listed = g.links + pivot.start
    cdef int64_t e, start = g.used
    emit(g, p)
    pivot.degree = 0
    for e in range(pivot.cliques):
        clique = &g.v[listed[e]]
        if clique.mark != 0:
            pivot.degree += enlist(g, g.members + clique.start, clique.length)
            clique.mark = 0
    pivot.degree += enlist(g, listed + pivot.cliques, pivot.length - pivot.cliques)
    pivot.start, pivot.length, pivot.mark = start, g.used - start, 1


cdef void measure_cliques(Graph* g, const int32_t* members, int32_t count) noexcept nogil:
    """Mark each clique that meets the newest one with its weight outside it."""
    cdef int64_t e, m, stamp = g.stamp
    cdef Vertex* vertex
    cdef Vertex* clique
    for m in range(count):
        vertex = &g.v[members[m]]
        for e in range(vertex.start, vertex.start + vertex.cliques):
            clique = &g.v[g.links[e]]
            if clique.mark >= stamp:
                clique.mark += vertex.weight
            elif clique.mark != 0:
                clique.mark = stamp + clique.degree + vertex.weight


cdef void update_vertex(Graph* g, int32_t i, int32_t p) noexcept nogil:
    """Prune i's list, add the clique p to it, and bound its degree outside p."""
    cdef Vertex* vertex = &g.v[i]
    cdef Vertex* other
    cdef int32_t* listed = g.links + vertex.start
    cdef int64_t e, outside, kept = 0, cliques, degree = 0, direct = 0
    cdef uint32_t digest = 0
    cdef double known = 0
    for e in range(vertex.cliques):
        other = &g.v[listed[e]]
        outside = other.mark - g.stamp
        if outside <= 0:
            other.mark = 0
            continue
        degree += outside
        known += outside * (2 * <int64_t>other.degree - outside - 1)
        digest += listed[e]
        listed[kept] = listed[e]
        kept += 1
    cliques = kept
    for e in range(vertex.cliques, vertex.length):
        if g.v[listed[e]].weight > 0:
            direct += g.v[listed[e]].weight
            digest += listed[e]
            listed[kept] = listed[e]
            kept += 1
    if kept == 0:
        g.v[p].degree += vertex.weight
        emit(g, i)
        return
    # There is room, since i reached p directly or through a clique that is now absorbed.
    listed[kept] = listed[cliques]
    listed[cliques] = listed[0]
    listed[0] = p
    vertex.length, vertex.cliques, vertex.digest = kept + 1, cliques + 1, digest
    vertex.degree = min(<int64_t>vertex.degree, degree + direct)
    vertex.known = known - 2.0 * vertex.weight * direct


cdef bint same_list(Graph* g, const Vertex* a, const Vertex* b, uint32_t* seen, uint32_t tag) noexcept nogil:
    cdef int64_t e
    if a.digest != b.digest or a.length != b.length or a.cliques != b.cliques:
        return False
    for e in range(a.start, a.start + a.length):
        seen[g.links[e]] = tag
    for e in range(b.start, b.start + b.length):
        if seen[g.links[e]] != tag:
            return False
    return True


cdef void merge_twins(Graph* g, const int32_t* members, int32_t count, uint32_t* seen, uint32_t* tag) noexcept nogil:
    cdef int64_t m, slot, size = 1
    cdef int32_t i, j
    while size < count:
        size *= 2
    for slot in range(size):
        g.twins[slot] = NONE
    for m in range(count):
        i = members[m]
        if g.v[i].weight == 0:
            continue
        slot = g.v[i].digest & (size - 1)
        j = g.twins[slot]
        while j != NONE:
            tag[0] += 1
            if same_list(g, &g.v[i], &g.v[j], seen, tag[0]):
                break
            j = g.v[j].after
        if j == NONE:
            g.v[i].after, g.twins[slot] = g.twins[slot], i
        else:
            g.v[j].weight += g.v[i].weight
            g.v[i].weight = 0
            g.v[g.v[j].last].follower = i
            g.v[j].last = g.v[i].last


cdef void rescore(Graph* g, Vertex* clique) noexcept nogil:
    """Queue the clique's vertices by the fill that each would add, per unit of its weight."""
    cdef int32_t* members = g.members + clique.start
    cdef int64_t m, kept = 0
    cdef Vertex* vertex
    cdef double outside, fill
    for m in range(clique.length):
        vertex = &g.v[members[m]]
        if vertex.weight == 0:
            continue
        vertex.weight = -vertex.weight
        outside = min(<int64_t>vertex.degree, g.n - g.done - clique.degree)
        fill = outside * (outside - 1 + 2.0 * clique.degree) - vertex.known
        vertex.degree = <int32_t>outside + clique.degree - vertex.weight
        enqueue(g, members[m], fill / (vertex.weight + 1) + 0.5)
        members[kept] = members[m]
        kept += 1
    clique.length, g.used = kept, clique.start + kept


cdef bint eliminate_all(Graph* g, uint32_t* seen, Watch* watch) noexcept nogil:
    """False if memory runs out."""
    cdef int32_t p, m
    cdef int32_t* members
    cdef uint32_t tag = 0
    cdef int64_t touched = 0
    while g.done < g.n:
        if g.room < g.used + g.n:
            g.room = 2 * (g.used + g.n)
            members = <int32_t*>realloc(g.members, g.room * sizeof(int32_t))
            if members == NULL:
                return False
            g.members = members
        while g.heads[g.lowest] == NONE:
            g.lowest += 1
        p = g.heads[g.lowest]
        dequeue(g, p)
        form_clique(g, p)
        members = g.members + g.v[p].start
        g.stamp += g.n + 1
        measure_cliques(g, members, g.v[p].length)
        for m in range(g.v[p].length):
            update_vertex(g, members[m], p)
        merge_twins(g, members, g.v[p].length, seen, &tag)
        rescore(g, &g.v[p])
        touched += 1 + g.v[p].length
        if touched > 1000:
            touched = 0
            if interrupted(watch):
                break
    return True


cdef void load(Graph* g, const int64_t[::1] indptr, const int64_t[::1] indices, const int64_t[::1] label, const int64_t[::1] vertices) noexcept nogil:
    cdef int64_t i, j, e, at = 0
    for i in range(g.n):
        g.v[i].start = at
        for e in range(indptr[vertices[i]], indptr[vertices[i] + 1]):
            j = label[indices[e]]
            if j != i and j >= 0:
                g.links[at] = j
                at += 1
        g.v[i].length = g.v[i].degree = at - g.v[i].start
        g.v[i].weight, g.v[i].follower, g.v[i].last = 1, NONE, i
        enqueue(g, i, g.v[i].degree)


def minimum_fill(const int64_t[::1] indptr, const int64_t[::1] indices, const int64_t[::1] vertices):
    """An order of elimination for the subgraph on `vertices`, as positions in that list."""
    cdef int64_t n = vertices.shape[0]
    label_array = np.full(indptr.shape[0] - 1, -1, np.int64)
    label_array[vertices] = np.arange(n)
    order_array = np.empty(n, np.int64)
    cdef int64_t[::1] order = order_array, label = label_array
    cdef int64_t[::1] storage = np.zeros(n * sizeof(Vertex) // 8 + 1, np.int64)
    cdef int32_t[::1] links = np.empty(indices.shape[0], np.int32), twins = np.empty(2 * n, np.int32)
    cdef int32_t[::1] heads = np.full(BUCKETS, NONE, np.int32)
    cdef uint32_t[::1] seen = np.zeros(n, np.uint32)
    cdef Graph g
    cdef bint done
    cdef Watch watch = new_watch()
    g.v, g.links, g.twins, g.heads = <Vertex*>&storage[0], &links[0], &twins[0], &heads[0]
    g.members, g.order = NULL, &order[0]
    g.n, g.used, g.room, g.done, g.stamp, g.lowest = n, 0, 0, 0, 1, BUCKETS - 1
    with nogil:
        load(&g, indptr, indices, label, vertices)
        done = eliminate_all(&g, &seen[0], &watch)
        free(g.members)
    raise_if_interrupted(&watch)
    if not done:
        raise MemoryError("There is not enough memory to order this sparse pattern.")
    return order_array


def breadth_first(const int64_t[::1] indptr, const int64_t[::1] indices):
    """The vertices in an order that keeps neighbours close in memory."""
    cdef int64_t n = indptr.shape[0] - 1, head, tail = 0, seed = 0, e
    queue_array = np.empty(n, np.int64)
    cdef int64_t[::1] queue = queue_array
    cdef unsigned char[::1] seen = np.zeros(n, np.uint8)
    cdef Watch watch = new_watch()
    with nogil:
        for head in range(n):
            raise_if_interrupted_at(&watch, head)
            if head == tail:
                while seen[seed]:
                    seed += 1
                seen[seed], queue[tail] = True, seed
                tail += 1
            for e in range(indptr[queue[head]], indptr[queue[head] + 1]):
                if not seen[indices[e]]:
                    seen[indices[e]], queue[tail] = True, indices[e]
                    tail += 1
    return queue_array
