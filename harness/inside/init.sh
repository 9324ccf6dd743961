#!/bin/busybox sh
# SPDX-License-Identifier: MIT
# shellcheck shell=dash
# The guest's first process. The guest sees the host's files, and what it
# writes to them stays in its memory, except in the shared directory.
set -e
/bin/busybox --install -s /bin
# shellcheck source=/dev/null
. /settings
for module in /modules/*; do
	[ ! -e "$module" ] || insmod "$module"
done

mkdir -p /host /changes /root
mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000,cache=loose,ro host /host
mount -t tmpfs -o size=90% changes /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /root
mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000,cache=mmap share "/root$SHARE"
mount -t proc proc /root/proc
mount -t sysfs sysfs /root/sys
mount -t cgroup2 cgroup2 /root/sys/fs/cgroup
mount -t debugfs debugfs /root/sys/kernel/debug
mount -t tracefs tracefs /root/sys/kernel/tracing
mount -t devtmpfs dev /root/dev
mkdir /root/dev/shm
mount -t tmpfs shm /root/dev/shm
ln -s /proc/self/fd /root/dev/fd
ln -s fd/0 /root/dev/stdin
ln -s fd/1 /root/dev/stdout
ln -s fd/2 /root/dev/stderr
echo +memory >/root/sys/fs/cgroup/cgroup.subtree_control
if [ -n "$MODULES" ]; then
	mkdir -p /root/usr/lib/modules
	[ -e "/root/usr/lib/modules/$(uname -r)" ] || ln -s "$MODULES" /root/usr/lib/modules/
fi

echo 0 >/root/proc/sys/net/ipv6/conf/eth0/accept_dad
ip link set lo up
ip address add "$ADDRESS/24" dev eth0
ip address add "$ADDRESS6/64" dev eth0
ip link set eth0 up
for cpu in /root/sys/devices/system/cpu/cpu[1-9]*; do
	echo 1 >"$cpu/online"
done
if [ -n "$BEFORE_SYSTEMD" ]; then
	chroot /root "${AGENT%/*}/systemd.sh" "$AGENT"
	chroot /root /bin/sh -ec "$BEFORE_SYSTEMD"
	exec switch_root /root /lib/systemd/systemd
fi
exec switch_root /root /usr/bin/python3 -ISB "$AGENT"
