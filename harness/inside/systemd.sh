#!/bin/sh
# SPDX-License-Identifier: MIT
# systemd.sh AGENT: inside a guest, makes the host's files fit for a boot with
# systemd, in which the agent is a service and none of the host's own runs.
set -e
[ -d /sys/bus/virtio/drivers/9pnet_virtio ] || { echo "this is only for guests" >&2; exit 1; }
units=/etc/systemd/system
for directory in /run $units /etc/systemd/user /etc/init.d /lib/systemd/system-generators; do
	[ ! -d "$directory" ] || mount -t tmpfs -o mode=755 empty "$directory"
done
rm -f /.dockerenv
echo 0123456789abcdef0123456789abcdef >/etc/machine-id
# They are slow when emulated, or wait for hardware.
for unit in getty.target timers.target ldconfig.service systemd-sysusers.service \
	systemd-tmpfiles-setup.service systemd-journal-catalog-update.service \
	systemd-journal-flush.service systemd-binfmt.service systemd-firstboot.service; do
	ln -s /dev/null $units/$unit
done
ln -s /lib/systemd/system/multi-user.target $units/default.target

cat >$units/agent.service <<EOF
[Service]
ExecStart=/usr/bin/python3 -ISB "$1"
Delegate=yes
EOF
# Whatever needs the network after this has stopped is in the wrong order.
cat >$units/link.service <<EOF
[Unit]
Wants=network.target
Before=network.target network-online.target
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStop=/bin/sh -c 'ip link set eth0 down; echo the link is down'
EOF
mkdir $units/multi-user.target.wants
ln -s ../agent.service ../link.service $units/multi-user.target.wants
