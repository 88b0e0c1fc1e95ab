# One machine with two ways out, whose programs run in a namespace behind the
# gateway and keep one public address on either. docs/uplinks.md makes the namespace.
zone: laptop.example.com

uplinks:
  - interface: wlan0
  - interface: wwan0

realms:
  - name: apps
    interface: apps0              # has the address 10.254.0.1/30

dns:
  upstreams: [192.0.2.53]         # replace this with a resolver that answers on both uplinks

anchor: home.example.com          # whose entry for this site has "transit: 20000-24999"

peers:
  - zone: home.example.com
    # Replace this with what "ces key" prints on the anchor.
    key: "ed25519:8M8HjfyZBJWT+ojs/A5k3EL8GsEIg6qsVa9gLRZNFDc="
    locators: [203.0.113.1]
    duplicate_media: true
