/* A forest whose trees are built, walked and torn down in turn. Search trees free their nodes in
 * another order than they got them. Complete trees are then built from that memory, and walk
 * fastest when the allocator hands it out in address order. */
#include "common/blocks.h"
#include "workloads/workloads.h"

enum { FOREST = 32, WALKS = 4 };

struct node {
    struct node *child[2];
    uint64_t key;
    uint64_t payload[3];
};

static struct node *node_new(struct rng *rng)
{
    struct node *node = checked(malloc(sizeof *node));
    *node = (struct node){.key = rng_next(rng)};
    return node;
}

/* NOLINTBEGIN(misc-no-recursion): the trees are shallow. */
static struct node *complete_tree(struct rng *rng, size_t depth)
{
    struct node *node = node_new(rng);
    for (size_t side = 0; depth > 1 && side < 2; side++)
        node->child[side] = complete_tree(rng, depth - 1);
    return node;
}

static uint64_t walk(const struct node *node)
{
    return node ? node->key + walk(node->child[0]) + walk(node->child[1]) : 0;
}

static void tear_down(struct node *node)
{
    if (!node)
        return;
    tear_down(node->child[0]);
    tear_down(node->child[1]);
    free(node);
}
/* NOLINTEND(misc-no-recursion) */

static struct node *search_tree(struct rng *rng, size_t nodes)
{
    struct node *root = NULL;
    for (; nodes > 0; nodes--) {
        struct node *node = node_new(rng);
        struct node **link = &root;
        while (*link)
            link = &(*link)->child[node->key > (*link)->key];
        *link = node;
    }
    return root;
}

void trees(unsigned threads)
{
    require(threads == 1, "this workload has one thread");
    struct rng rng = rng_seeded(0);
    struct node *forest[FOREST] = {0};
    uint64_t sum = 0;
    for (size_t steps = scaled(350); steps > 0; steps--) {
        size_t which = rng_below(&rng, FOREST);
        tear_down(forest[which]);
        forest[which] = which % 4 == 0 ? search_tree(&rng, pick_size(&rng, UNIFORM(1000, 8000)))
                                       : complete_tree(&rng, pick_size(&rng, UNIFORM(12, 16)));
        for (size_t i = 0; i < WALKS; i++)
            sum += walk(forest[rng_below(&rng, FOREST)]);
    }
    for (size_t i = 0; i < FOREST; i++)
        tear_down(forest[i]);
    report_checksum(sum);
}
