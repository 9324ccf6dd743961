# SPDX-License-Identifier: GPL-2.0
obj-m := netmalloc.o
sources := $(wildcard $(addprefix $(src)/module/,*.c */*.c */*/*.c))
unused := %/probes.c $(if $(CONFIG_SWAP),,$(src)/module/swap/%)
unused += $(if $(CONFIG_MMU_NOTIFIER),,%/pressure/notifier.c)
netmalloc-y := $(patsubst $(src)/%.c,%.o,$(sort $(filter-out $(unused),$(sources))))

ccflags-y := -I$(src)/include -I$(src)/module -I$(obj)
ccflags-y += -DNETMALLOC_VERSION='"$(shell cat $(src)/VERSION)"'
ccflags-y += -D'pr_fmt(fmt)=KBUILD_MODNAME ": " fmt'

# What we cannot do without. "make clean" reads this with no configuration.
ifdef CONFIG_MODULES
options := MEMCG INET PROC_FS CRYPTO_AEAD2 CRYPTO_HASH2 LZO_COMPRESS \
	LZO_DECOMPRESS XXHASH
lacking := $(strip $(foreach each,$(options),$(if $(CONFIG_$(each)),,CONFIG_$(each))))
ifneq ($(filter-out 12,$(CONFIG_PAGE_SHIFT)),)
$(error netmalloc needs pages of 4 KiB, and this kernel has another size)
else ifndef CONFIG_X86_64
$(error netmalloc runs only on x86-64, and this kernel is for another processor)
else ifeq ($(wildcard $(srctree)/include/linux/maple_tree.h),)
$(error netmalloc needs Linux 6.1 or later, and this kernel is older)
else ifneq ($(lacking),)
$(error netmalloc needs a kernel that was built with $(lacking))
endif
endif

# See module/probes.c.
probes := $(shell sed -n 's/^.ifdef PROBE_//p' $(src)/module/probes.c)
hash := \#
quiet_cmd_probe = PROBE   $*
      cmd_probe = if $(CC) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h $(KBUILD_CPPFLAGS) \
	$(KBUILD_CFLAGS) -w -DMODULE -DKBUILD_MODNAME='"probe"' -DPROBE_$* \
	-fsyntax-only $< 2>/dev/null; then echo '$(hash)define HAVE_$*'; fi >$@

$(obj)/%.probe: $(src)/module/probes.c $(objtree)/include/generated/autoconf.h FORCE
	$(call if_changed,probe)

$(obj)/probed.h: $(probes:%=$(obj)/%.probe)
	$(Q)cat $^ >$@

$(addprefix $(obj)/,$(netmalloc-y)): | $(obj)/probed.h
targets += $(probes:%=%.probe)
clean-files := probed.h
