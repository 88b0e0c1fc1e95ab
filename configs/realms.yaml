# Two production lines that came with the same addresses, an office that
# looks after both, and guests who are kept from each other.
zone: plant.example.com

uplinks:
  - interface: wan0

realms:
  - {name: office, interface: lan0}                 # 10.1.0.1/24
  - {name: line1, interface: lan1}                  # 192.168.0.1/24
  - {name: line2, interface: lan2}                  # 192.168.0.1/24 as well
  - {name: guest, interface: lan3, isolated: true}  # 10.9.0.1/24

hosts:
  - name: plc1
    realm: line1
    address: 192.168.0.10
    allow: &controller
      - from: historian
        ports: tcp/502
      - from: office
        ports: [tcp/443, icmp]
  - name: plc2
    realm: line2
    address: 192.168.0.10
    allow: *controller
  - name: historian
    realm: office
    address: 10.1.0.30
  - name: screen                  # the one host that guests can reach
    realm: guest
    address: 10.9.0.5
    allow:
      - from: [guest, office]
        ports: tcp/8008-8009
