// Each line has a name for `make run POLICY=NAME`, a file in this folder, and the type of the constant
// `POLICY` in that file. `make lab` scores them all.
policies! {
    "buddy" => buddy::Buddy,
    "textbook" => textbook::Textbook,
    "best-fit" => best_fit::BestFit,
    "first-fit" => first_fit::FirstFit,
}
