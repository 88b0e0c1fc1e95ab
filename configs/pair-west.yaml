# The other end of pair-east.yaml.
zone: west.example.com

uplinks:
  - interface: wan0               # has the address 203.0.113.1/24

realms:
  - name: office
    interface: lan0               # has the address 10.1.0.1/24

peers:
  - zone: east.example.com
    # Replace this with what "ces key" prints on the east gateway.
    key: "ed25519:O/YQ01XzRayAMEvyWRqLDv575UVZ/TlEgULrf6bZqTc="
    locators: [198.51.100.1]      # not needed once the zone is delegated

hosts:
  - name: backup
    address: 10.1.0.20
    allow:
      - from: files.east.example.com
        ports: tcp/22
  - name: pbx
    address: 10.1.0.10
    sip_server: true
    allow:
      - from: peers
        ports: [udp/5060, tcp/5060]
