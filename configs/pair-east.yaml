# One of two sites that reach each other's hosts by name; pair-west.yaml is the
# other. Both LANs are 10.1.0.0/24, and neither has to change.
zone: east.example.com

uplinks:
  - interface: wan0               # has the address 198.51.100.1/24

realms:
  - name: office
    interface: lan0               # has the address 10.1.0.1/24

peers:
  - zone: west.example.com
    # Replace this with what "ces key" prints on the west gateway.
    key: "ed25519:8M8HjfyZBJWT+ojs/A5k3EL8GsEIg6qsVa9gLRZNFDc="
    locators: [203.0.113.1]       # not needed once the zone is delegated

hosts:
  - name: files
    address: 10.1.0.20
    passive_ports: 50000-50100    # as set in the FTP server, for FTPS
    allow:
      - from: "*.west.example.com"
        ports: [tcp/21, icmp]
  - name: pbx
    address: 10.1.0.10
    sip_server: true
    allow:
      - from: peers
        ports: [udp/5060, tcp/5060]
