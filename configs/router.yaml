# One router with one LAN. Every host can reach the Internet and its
# neighbours. Only the web server can be reached from outside.
zone: home.example.com

uplinks:
  - interface: wan0

realms:
  - name: home
    interface: lan0               # has the address 192.168.1.1/24

hosts:
  - name: printer                 # printer.home.example.com
    address: 192.168.1.20
  - name: www
    address: 192.168.1.80
    public_address: 203.0.113.80  # a spare address, not the one on wan0
    allow:
      - from: public
        ports: [tcp/80, tcp/443, icmp]
      - from: 192.0.2.0/24        # SSH from one outside network only
        ports: tcp/22
