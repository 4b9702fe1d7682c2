// Cost compares transit with the kernel's ways of forwarding, flowtable offload included. It runs
// in a guest whose clock advances by a nanosecond with each instruction, so CPU time counts instructions.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"meshflow/lab/internal/bench"
)

const (
	rounds  = 3
	packets = 20 * bench.Burst
)

var kinds = []struct {
	name    string
	traffic bench.Traffic
}{
	{"128 connections", bench.Traffic{Destinations: 128}},
	{"10,000 connections", bench.Traffic{Destinations: 1000, Connections: 10000}},
	{"IPv6", bench.Traffic{Destinations: 128, IPv6: true}},
	{"every packet new", bench.Traffic{Destinations: 1000, Fresh: true}},
}

func main() {
	fmt.Printf("%-28s", "Instructions for a packet")
	for _, kind := range kinds {
		fmt.Printf("%20s", kind.name)
	}
	fmt.Println()
	if err := errors.Join(compare("tc", bench.SocketBuffers), compare("xdp", bench.RawFrames)); err != nil {
		fmt.Println("FAILED:", err)
		os.Exit(1)
	}
}

// compare fails if transit at a hook takes more instructions than flowtable offload.
func compare(hook string, feed bench.Feed) error {
	_, err1 := measure("kernel", feed, bench.Kernel)
	_, err2 := measure("firewall", feed, bench.Firewall)
	offload, err3 := measure("flowtable", feed, bench.Flowtable)
	transit, err4 := measure("meshflow "+hook, feed, bench.Transit(hook))
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return err
	}
	var err error
	for i, kind := range kinds {
		if transit[i] > offload[i] {
			err = errors.Join(err, fmt.Errorf("%s: transit in %s is slower than flowtable offload", kind.name, hook))
		}
	}
	return err
}

// measure prints and returns a contender's median cost for each kind of traffic.
func measure(name string, feed bench.Feed, contender bench.Contender) (medians []float64, err error) {
	testbed, err := bench.NewTestbed(context.Background(), feed, contender)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	defer func() { err = errors.Join(err, testbed.Close()) }()
	// The guest forwards too few packets to spread timers' work over. The flowtable's garbage collector is not counted either.
	testbed.LeaveOutDaemon()
	line := fmt.Sprintf("%-28s", fmt.Sprintf("%s, fed %s", name, feed))
	for _, kind := range kinds {
		median, err := medianCost(testbed, kind.traffic)
		if err != nil {
			return nil, fmt.Errorf("%s, %s: %w", name, kind.name, err)
		}
		medians = append(medians, median)
		line += fmt.Sprintf("%20.0f", median)
	}
	fmt.Println(line)
	return medians, nil
}

func medianCost(testbed *bench.Testbed, traffic bench.Traffic) (float64, error) {
	// The flowtable takes a connection over with its second packet.
	if err := errors.Join(testbed.Open(traffic), testbed.Open(traffic)); err != nil {
		return 0, err
	}
	var costs []float64
	for range rounds {
		cost, err := testbed.Cost(traffic, packets)
		if err != nil {
			return 0, err
		}
		costs = append(costs, cost)
	}
	slices.Sort(costs)
	return costs[rounds/2], nil
}
