// Command addflow stands in for `ovs-ofctl add-flow` in guests that are too small for it.
package main

import (
	"log"
	"net"
	"os"

	"meshflow/internal/ofclient"
)

func main() {
	if len(os.Args) < 3 {
		log.Fatal("usage: addflow HOST:PORT FLOW...")
	}
	conn, err := net.Dial("tcp", os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	client, err := ofclient.New(conn)
	if err != nil {
		log.Fatal(err)
	}
	if err := client.AddFlows(os.Args[2:]...); err != nil {
		log.Fatal(err)
	}
}
