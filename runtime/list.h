/* Circular, doubly linked, intrusive lists. */
#ifndef TL_LIST_H
#define TL_LIST_H

#include "runtime/base.h"

typedef struct tl_link {
    struct tl_link *next, *previous;
} tl_link;

#define TL_LIST_EACH(link, list)                                                                             \
    for (tl_link * (link) = (list)->next; (link) != (list); (link) = (link)->next)

TL_INLINE void tl_list_init(tl_link *list) {
    list->next = list->previous = list;
}

TL_INLINE bool tl_list_empty(const tl_link *list) {
    return list->next == list;
}

TL_INLINE void tl_list_push_front(tl_link *list, tl_link *link) {
    link->previous = list;
    link->next = list->next;
    list->next->previous = link;
    list->next = link;
}

TL_INLINE void tl_list_push_back(tl_link *list, tl_link *link) {
    tl_list_push_front(list->previous, link);
}

/* Leaves the link as an empty list, so removing it twice does no harm. */
TL_INLINE void tl_list_remove(tl_link *link) {
    link->previous->next = link->next;
    link->next->previous = link->previous;
    tl_list_init(link);
}

/* Moves every link of `from` to the back of `list`. */
TL_INLINE void tl_list_append(tl_link *list, tl_link *from) {
    if (tl_list_empty(from))
        return;
    from->next->previous = list->previous;
    list->previous->next = from->next;
    from->previous->next = list;
    list->previous = from->previous;
    tl_list_init(from);
}

#endif
