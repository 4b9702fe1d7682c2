package channel

import (
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"log/slog"
	"os"
	"slices"
	"strconv"

	"meshflow/agent/internal/config"
	"meshflow/agent/internal/interfaces"
	"meshflow/agent/internal/kernel"
	"meshflow/agent/internal/statefile"
)

// DatapathID returns that of the settings, or of their file for it. Failing both it derives one, and keeps it in that file.
func DatapathID(c *config.Config, log *slog.Logger, table interfaces.Table) uint64 {
	switch {
	case c.DatapathID != 0:
		return c.DatapathID
	case c.DatapathIDFile == "":
		return deriveID(c, table)
	}
	file := statefile.Open[string](statefile.NewStore(c.DatapathIDFile, log), "")
	id, err := strconv.ParseUint(file.Load(), 16, 64)
	if err != nil {
		id = deriveID(c, table)
		file.Save(fmt.Sprintf("%016x", id))
	}
	return id
}

// deriveID returns the first MAC address among the router's interfaces. If those have none or are missing, it
// hashes the names of the host and the instance with another MAC address, since stock routers share their host name.
func deriveID(c *config.Config, table interfaces.Table) uint64 {
	for _, name := range slices.Concat(table.Mesh, c.SwitchPorts) {
		if i := table.ByName[name]; i.Ethernet {
			return binary.BigEndian.Uint64(append([]byte{0, 0}, i.MAC[:]...))
		}
	}
	var oldest kernel.Interface
	for _, i := range table.ByName {
		if i.Ethernet && (oldest.Index == 0 || i.Index < oldest.Index) {
			oldest = i
		}
	}
	host, _ := os.Hostname() // the rest will do
	hash := fnv.New64a()
	hash.Write([]byte(host + "/" + c.Instance))
	if oldest.Ethernet {
		hash.Write(oldest.MAC[:])
	}
	return hash.Sum64()
}
