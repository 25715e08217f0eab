"""Sums each client's TCP and UDP payload in a capture, as a short script with dpkt would."""
import json
import socket
import sys
from collections import defaultdict

import dpkt

sums = defaultdict(lambda: [0, 0])
with open(sys.argv[1], 'rb') as file:
    for _, frame in dpkt.pcap.Reader(file):
        ip = dpkt.ethernet.Ethernet(frame).data
        if isinstance(ip, dpkt.ip.IP) and isinstance(ip.data, (dpkt.tcp.TCP, dpkt.udp.UDP)):
            is_up = ip.src[0] == 10
            sums[ip.src if is_up else ip.dst][is_up] += len(ip.data.data)
print(json.dumps({socket.inet_ntoa(address): both for address, both in sums.items()}))
