#!/bin/sh
# Starts and stops services as their units and drop-ins say. It does not confine them.
set -eu
export TMPDIR=/var/tmp # as /tmp is still the machine's

# setting prints the last value that the unit gives a key.
setting() {
	cat "/lib/systemd/system/$unit" "/usr/local/lib/systemd/system/$unit" "/etc/systemd/system/$unit.d"/*.conf 2>/dev/null |
		sed -n "s/^$1=//p" | tail -n 1
}

daemon() { start-stop-daemon --quiet --pidfile "/run/$unit.started" "$@"; }

stop() { daemon --stop --oknodo --retry TERM/20 --remove-pidfile; }

start() {
	[ -z "$(setting ConfigurationDirectory)" ] || mkdir -p "/etc/$(setting ConfigurationDirectory)"
	user=$(setting User) notify=
	[ "$unit" != ces.service ] || notify=--notify-await # keepalived reports only to the real systemd
	daemon --start --oknodo --background --make-pidfile --output /run/services.log --chuid "${user:-root}" $notify \
		--startas /bin/sh -- -c "exec $(setting ExecStart)"
}

verb= now= units=
for word; do
	case $word in
	--now) now=yes ;;
	--*) ;;
	*) if [ -z "$verb" ]; then verb=$word; else units="$units ${word%.service}.service"; fi ;;
	esac
done

for unit in $units; do
	[ -n "$(setting ExecStart)" ] || { echo "Unit $unit not found." >&2; exit 5; }
	case $verb in
	start | stop) $verb ;;
	restart) stop; start ;;
	try-restart) if daemon --status; then stop; start; fi ;;
	reload) sh -c "$(setting ExecReload)" ;;
	enable) [ -z "$now" ] || start ;;
	*) echo "The stand-in for systemctl cannot $verb." >&2; exit 1 ;;
	esac
done
