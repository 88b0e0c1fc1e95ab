# The first process of a system goes on with this, after layers.sh.
mount -t tmpfs work /mnt
touch /run/services.log
echo booted
# While it waits, the shell also reaps the services that have ended.
tail -f /run/services.log &
wait
