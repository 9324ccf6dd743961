/* SPDX-License-Identifier: MIT */
#pragma once
#include <linux/types.h>

struct list_head {
	struct list_head *next, *prev;
};

struct hlist_node {
	struct hlist_node *next, **referrer;
};

struct hlist_head {
	struct hlist_node *first;
};

#define list_entry(link, type, member) \
	((type *)(void *)((char *)(link)-offsetof(type, member)))
#define hlist_entry list_entry
#define hlist_empty(head) (!(head)->first)
#define item_after(link, item, member) \
	list_entry((link)->next, __typeof__(*(item)), member)
#define list_for_each_entry(item, head, member)                        \
	for ((item) = item_after(head, item, member);                  \
	     (char *)(item) + offsetof(__typeof__(*(item)), member) != \
	     (char *)(head);                                           \
	     (item) = item_after(&(item)->member, item, member))
#define list_for_each_entry_safe(item, later, head, member)            \
	for ((item) = item_after(head, item, member);                  \
	     (char *)(item) + offsetof(__typeof__(*(item)), member) != \
		     (char *)(head) &&                                 \
	     ((later) = item_after(&(item)->member, item, member), 1); \
	     (item) = (later))

static inline void INIT_LIST_HEAD(struct list_head *head)
{
	*head = (struct list_head){ head, head };
}

static inline void list_add(struct list_head *link, struct list_head *after)
{
	*link = (struct list_head){ after->next, after };
	link->next->prev = link;
	after->next = link;
}

static inline void list_add_tail(struct list_head *link, struct list_head *head)
{
	list_add(link, head->prev);
}

static inline void list_del(struct list_head *link)
{
	link->prev->next = link->next;
	link->next->prev = link->prev;
	*link = (struct list_head){ NULL, NULL };
}

static inline void hlist_add_head(struct hlist_node *node,
				  struct hlist_head *head)
{
	*node = (struct hlist_node){ head->first, &head->first };
	if (node->next)
		node->next->referrer = &node->next;
	head->first = node;
}

static inline void hlist_del(struct hlist_node *node)
{
	*node->referrer = node->next;
	if (node->next)
		node->next->referrer = node->referrer;
	*node = (struct hlist_node){ NULL, NULL };
}
