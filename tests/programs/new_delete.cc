// SPDX-License-Identifier: MIT
// Every form of new gives far memory, and fails as the standard says.
#include <cassert>
#include <cstdint>
#include <new>

#include <netmalloc.h>

struct alignas(8192) Wide {
	char byte = 7;
};

static bool is_far(void *pointer)
{
	return !netmalloc_advise(pointer, 1, NETMALLOC_EVICT);
}

int main(int argc, char **)
{
	const size_t huge = size_t(argc) << 60;
	static int handled;
	int *one = new int(5), *many = new int[1000]();
	Wide *wide = new Wide;

	assert(is_far(one) && is_far(many) && is_far(wide));
	assert(*one == 5 && many[999] == 0 && wide->byte == 7);
	assert(uintptr_t(wide) % alignof(Wide) == 0);
	delete one;
	delete[] many;
	delete wide;

	assert(!operator new(huge, std::nothrow));
	std::set_new_handler([] {
		handled++;
		std::set_new_handler(nullptr);
	});
	try {
		operator delete(operator new(huge));
	} catch (const std::bad_alloc &) {
		return handled != 1;
	}
	return 1;
}
