//! An endpoint's open routes: the next hop and frame header for each peer.

use std::net::Ipv4Addr;

use erpc_net_core::transport::ethernet::Template;
use erpc_net_core::transport::next_hop::{Flow, Hop, Station};
use erpc_net_core::transport::{EthernetInfo, RouteError, RouteId, RouteTable, TransportError};

use crate::config::in_subnet;
use crate::neighbours::Answer;

pub struct Routes {
    pub table: RouteTable<Flow, Template>,
    pub station: Station,
    pub prefix_len: u8,
    pub gateway: Option<Ipv4Addr>,
}

impl Routes {
    pub fn open(
        &mut self,
        peer: &EthernetInfo,
        resolve: impl FnOnce(Ipv4Addr) -> Answer,
    ) -> Result<RouteId, RouteError> {
        let (own, prefix_len) = (*self.station.address.ip(), self.prefix_len);
        let ip = *peer.address.ip();
        let on_link = in_subnet((own, prefix_len), ip).then_some(ip);
        let route = on_link.or(self.gateway).ok_or_else(|| {
            format!("{ip} is outside {own}/{prefix_len}, and the DPDK setting `gateway` is not set")
        });
        let flow = self.station.flow(peer, route)?;
        let next_hop = match flow.hop {
            Hop::Mac(mac) => mac,
            Hop::Neighbour(ip) => match resolve(ip) {
                Answer::Known(mac) => mac,
                Answer::Pending => return Err(RouteError::Pending),
                Answer::Silent => {
                    return Err(TransportError::new(format!("{ip} does not answer ARP")).into());
                }
            },
        };
        let template = self.station.template(&flow, next_hop);
        Ok(self.table.open(flow, template))
    }

    /// Updates the routes through neighbours whose MAC address has changed.
    pub fn refresh(&mut self, mut resolve: impl FnMut(Ipv4Addr) -> Answer) {
        for (flow, template) in self.table.open_routes() {
            if let Hop::Neighbour(ip) = flow.hop
                && let Answer::Known(mac) = resolve(ip)
            {
                *template = self.station.template(flow, mac);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_goes_through_the_gateway_and_follows_it_to_a_new_mac() {
        let gateway = Ipv4Addr::new(192, 0, 2, 254);
        let station = Station {
            mac: [2; 6],
            address: "192.0.2.1:10000".parse().unwrap(),
            dscp: 0,
        };
        let mut routes = Routes {
            table: RouteTable::default(),
            station,
            prefix_len: 24,
            gateway: Some(gateway),
        };
        let peer = EthernetInfo {
            mac: [8; 6],
            address: "198.51.100.9:7".parse().unwrap(),
            rx_queue: 0,
            rss_table: 1,
        };
        let resolve = |ip| {
            assert_eq!(ip, gateway);
            Answer::Known([4; 6])
        };
        routes.open(&peer, resolve).unwrap();
        routes.refresh(|_| Answer::Known([6; 6]));
        let expected = Template::new(station.mac, station.address, [6; 6], peer.address);
        assert_eq!(*routes.table, [expected]);
    }
}
