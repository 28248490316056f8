"""What is kept only so that warehouses and models of earlier formats open whole. docs/upgrading.md has the formats."""
