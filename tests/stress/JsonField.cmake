# Prints the field that the list in the variable KEYS names, of the text in the variable JSON.
string(JSON field GET "$ENV{JSON}" $ENV{KEYS})
message("${field}")
