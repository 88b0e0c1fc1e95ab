# Gives the mount namespace files of its own. $1 is an empty directory, and $2 the text of systemctl.
mount -t tmpfs layers "$1"
cp /etc/resolv.conf /etc/hosts /etc/nsswitch.conf "$1"
for dir in /etc /usr /var /lib /sbin; do
	[ ! -L $dir ] || continue
	mkdir "$1$dir" "$1$dir.work"
	mount -t overlay overlay -o "lowerdir=$dir,upperdir=$1$dir,workdir=$1$dir.work" $dir
done
cp --remove-destination "$1/resolv.conf" "$1/hosts" "$1/nsswitch.conf" /etc
mount -t tmpfs -o mode=755 run /run
mount -t bpf bpf /sys/fs/bpf
rm -rf /etc/ces /var/lib/ces /usr/sbin/policy-rc.d /var/lib/man-db/auto-update
mkdir -p /run/systemd/system
systemctl=$(command -v systemctl)
mv "$systemctl" "$systemctl.real"
printf %s "$2" >"$systemctl"
chmod +x "$systemctl"
