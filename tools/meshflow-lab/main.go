// Command meshflow-lab runs meshes of real routers in network namespaces.
package main

import (
	"os"

	"meshflow/lab"
)

func main() { os.Exit(lab.Main()) }
